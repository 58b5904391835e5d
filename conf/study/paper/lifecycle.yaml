# @package _global_
study:
  nodes: 800
