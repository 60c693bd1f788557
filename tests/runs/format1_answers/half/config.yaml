format: 1
id: f2362c9302c742f396cc07c29c2f3cd6
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=series.csv data.group=well grid.points=24
  data.kind=density data.period=6.283185307179586 W=fourier W.modes=2 data.condition=drug
  ensemble.starts=2 report.states=false report.pictures=false tensorboard=false workers=1
typed:
- data.path=series.csv
- data.group=well
- grid.points=24
- data.kind=density
- data.period=6.283185307179586
- W=fourier
- W.modes=2
- data.condition=drug
- ensemble.starts=2
- report.states=false
- report.pictures=false
- tensorboard=false
- workers=1
- out=base/series
sweep: false
launch: 31f59d427eb0489fa94632ee6457823e
directory: .
data_sha256:
  ? ''
  : d80ac53e89d2dded39f5c639e19c8b21c8a196cd4fd23e682206fc599b12bb48
cases:
  ? ''
  : equation: aggregation
    W:
      name: fourier
      modes: 2
    V:
      name: zero
    diffusion:
      name: mlp
    growth:
      name: mlp
    mobility:
      name: linear
    kappa: learn
    D: learn
    plugin: null
    options: {}
    grid:
      points: 24
      period: 3.141592653589793
      dims: null
      boundary: periodic
    seed: 0
    device: cpu
    out: base/series
    data:
      path: series.csv
      period: 6.283185307179586
      kind: density
      x: null
      column: null
      group: well
      condition: drug
      reference: null
      time: null
      sheet: null
      kappa: null
      sigma: null
      mass: null
      decimal: null
      initial: auto
      width: null
      background: auto
      blur: 0.0
      potential: null
      axes: null
      pixel: null
      interval: null
      track: null
      window: null
      heights: null
      use: null
      points: 128
      noise: 0.0
      seed: 0
    objective: auto
    method: auto
    optimizer:
      name: lm
      steps: null
      adam_steps: null
      rate: null
      lbfgs_steps: null
      tolerance: null
      patience: null
    ensemble:
      starts: 2
    workers: 1
    cluster:
      name: none
      jobs: 4
      minutes: 60
      memory_gb: 2.0
      partition: null
      account: null
      wckey: null
    resume: false
    report:
      figures: png
      states: false
      pictures: false
    forecast:
      until: null
      holdout: false
    tensorboard: false
    truth:
      W:
        name: zero
      V:
        name: zero
      kappa: null
    cases: {}
    variants: {}
