# @package _global_
schedule: logarithmic
