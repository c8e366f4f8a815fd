# @package _global_
# City trees in QuickBird imagery with its pan band (Tolpekin, Ardila and Bijker 2010).
srm:
  scale: 4
  lam: 0.8
  lam_pan: 0.05
  window: 7
  t0: 1
  t_upd: 0.99
