format: 1
id: b6863dd1130c46638b3f37d2d5a8bd19
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=tracks.csv data.group=well grid.points=24
  data.kind=tracks 'data.window=[0,6.283185307179586]' W.width=4 grid.boundary=periodic
  ensemble.starts=2 report.states=false report.pictures=false tensorboard=false workers=1
typed:
- data.path=tracks.csv
- data.group=well
- grid.points=24
- data.kind=tracks
- data.window=[0,6.283185307179586]
- W.width=4
- grid.boundary=periodic
- ensemble.starts=2
- report.states=false
- report.pictures=false
- tensorboard=false
- workers=1
- out=base/tracks
sweep: false
launch: d9a30d07a70940289cb921658d925c30
directory: .
data_sha256:
  ? ''
  : 3ad8ad164981fd59817363d4c73fea6a2257c5ecaeb8a43159b22accca38097e
cases:
  ? ''
  : equation: aggregation
    W:
      name: mlp
      width: 4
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
    out: base/tracks
    data:
      path: tracks.csv
      period: null
      kind: tracks
      x: null
      column: null
      group: well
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
      window:
      - 0
      - 6.283185307179586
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
