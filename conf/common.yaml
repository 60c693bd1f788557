# upde makes its run folder itself, once the input is checked, so Hydra writes nothing.
hydra:
  output_subdir: null
  run:
    dir: .
  callbacks:
    upde:
      _target_: upde.cli.sweeping.Sweep
  sweep:
    dir: outputs/sweep-${now:%Y%m%d-%H%M%S-%f}
