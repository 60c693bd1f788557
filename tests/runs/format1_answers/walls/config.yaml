format: 1
id: 9eef364454b34617b28cf42190718ed0
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=walls.csv data.period=6.283185307179586 grid.points=32
  W=zero V=mlp V.width=4 grid.boundary=walls data.blur=0.2 ensemble.starts=2 report.states=false
  report.pictures=false tensorboard=false workers=1
typed:
- data.path=walls.csv
- data.period=6.283185307179586
- grid.points=32
- W=zero
- V=mlp
- V.width=4
- grid.boundary=walls
- data.blur=0.2
- ensemble.starts=2
- report.states=false
- report.pictures=false
- tensorboard=false
- workers=1
- out=base/walls
sweep: false
launch: 20862f8b7b8545dcaff1ecd9b76ca683
directory: .
data_sha256:
  ? ''
  : b9a81e1eddfedb4acf14a69fd7a2e5530e2ec0d4d0426f89740b554cc8afa182
cases:
  ? ''
  : equation: aggregation
    W:
      name: zero
    V:
      name: mlp
      width: 4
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
      points: 32
      period: 3.141592653589793
      dims: null
      boundary: walls
    seed: 0
    device: cpu
    out: base/walls
    data:
      path: walls.csv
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
      blur: 0.2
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
