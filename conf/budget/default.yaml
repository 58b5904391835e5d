# @package _global_
# The recipe's and the study's own sizes, which suit two cores.
