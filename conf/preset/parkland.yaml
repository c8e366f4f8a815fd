# @package _global_
# Scattered trees in 10 m Sentinel-2 imagery (Nduji 2017).
srm:
  scale: 5
  lam: 0.55
  lam_pan: 0
  window: four
  t0: 4
  t_upd: 0.8
crowns:
  min_area_m2: 20
  diameter_m: 18
