# @package _global_
# Vine rows in GeoEye imagery with its pan band (Mahour 2018), who gives no window.
srm:
  scale: 4
  lam: 0.9
  lam_pan: 0.4
  window: 3
  t0: 3
  t_upd: 0.9
crowns:
  min_area_m2: 0.5
  diameter_m: 2
