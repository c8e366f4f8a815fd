# "settings" is the running command's dataclass, which holds every default.
defaults:
  - settings
  - preset: null
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# treegpu writes and reports for itself, so Hydra's own files and logs are switched off.
hydra:
  output_subdir: null
  job:
    name: treegpu
    chdir: false
