format: 1
id: 5bfc72eab66d45fd955ab15672073538
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=plane.csv data.period=6.283185307179586 grid.points=8
  W=zero V=fourier V.modes=1 grid.dims=2 ensemble.starts=2 report.states=false report.pictures=false
  tensorboard=false workers=1
typed:
- data.path=plane.csv
- data.period=6.283185307179586
- grid.points=8
- W=zero
- V=fourier
- V.modes=1
- grid.dims=2
- ensemble.starts=2
- report.states=false
- report.pictures=false
- tensorboard=false
- workers=1
- out=base/plane
sweep: false
launch: 9725f033fe6c4b938516fa1381005f11
directory: .
data_sha256:
  ? ''
  : bd238798f590df68d6630030735112dd0eb9c9f107457cc276219c7fe6593693
cases:
  ? ''
  : equation: aggregation
    W:
      name: zero
    V:
      name: fourier
      modes: 1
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
      points: 8
      period: 3.141592653589793
      dims: 2
      boundary: periodic
    seed: 0
    device: cpu
    out: base/plane
    data:
      path: plane.csv
      period: 6.283185307179586
      kind: null
      x: null
      column: null
      group: null
      condition: null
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
