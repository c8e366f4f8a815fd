# @package _global_
# Crowns that span many pixels, as in WorldView-3 imagery (Nduji 2017).
srm:
  scale: 1
  lam: 0.9
  lam_pan: 0
  window: four
  t0: 4
  t_upd: 0.99
