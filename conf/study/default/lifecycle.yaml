# @package _global_
study:
  nodes: 400
