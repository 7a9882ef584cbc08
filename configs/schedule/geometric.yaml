# @package _global_
schedule: geometric
