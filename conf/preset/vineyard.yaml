# @package _global_
# Vine rows in GeoEye imagery with its pan band (Mahour 2018).
# The thesis gives no window; four neighbours favour edges along a grid that follows the rows.
srm:
  scale: 4
  lam: 0.9
  lam_pan: 0.4
  window: four
  t0: 3
  t_upd: 0.9
crowns:
  min_area_m2: 0.5
  diameter_m: 2
