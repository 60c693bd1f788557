format: 1
id: f9bc1deed60842cb8f86b1eb35600627
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=counts.csv data.period=6.283185307179586 grid.points=32
  data.kind=counts data.condition=drug W=gaussian W.w=learn kappa=per_condition ensemble.starts=2
  report.states=false report.pictures=false tensorboard=false workers=1
typed:
- data.path=counts.csv
- data.period=6.283185307179586
- grid.points=32
- data.kind=counts
- data.condition=drug
- W=gaussian
- W.w=learn
- kappa=per_condition
- ensemble.starts=2
- report.states=false
- report.pictures=false
- tensorboard=false
- workers=1
- out=base/counts
sweep: false
launch: eb629128ed344bc3a4fcb1302ce2278c
directory: .
data_sha256:
  ? ''
  : 93ee90b094633bf53776ced34d4c935b6ea87972cd249d28d0d5f85ca7380443
cases:
  ? ''
  : equation: aggregation
    W:
      name: gaussian
      w: learn
    V:
      name: zero
    diffusion:
      name: mlp
    growth:
      name: mlp
    mobility:
      name: linear
    kappa: per_condition
    D: learn
    plugin: null
    options: {}
    grid:
      points: 32
      period: 3.141592653589793
      dims: null
      boundary: periodic
    seed: 0
    device: cpu
    out: base/counts
    data:
      path: counts.csv
      period: 6.283185307179586
      kind: counts
      x: null
      column: null
      group: null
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
