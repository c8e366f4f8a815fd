# "settings" is the running command's dataclass, which holds every default.
defaults:
  - settings
  - preset: null
  - _self_
