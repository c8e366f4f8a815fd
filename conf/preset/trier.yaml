# @package _global_
# The green structure of Oslo in a QuickBird scene (Trier 2009).
rules: trier
