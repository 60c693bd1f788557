format: 1
id: 1a48683d126e4810bb8d738ade994b20
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=noisy.csv data.period=6.283185307179586 grid.points=32
  W.width=6 ensemble.starts=2 report.states=false report.pictures=false tensorboard=false
  workers=1
typed:
- data.path=noisy.csv
- data.period=6.283185307179586
- grid.points=32
- W.width=6
- ensemble.starts=2
- report.states=false
- report.pictures=false
- tensorboard=false
- workers=1
- out=base/noisy
sweep: false
launch: 8b9bc0c16d044a1186858571e7ceadd7
directory: .
data_sha256:
  ? ''
  : e4c9626f830314d6f7ba1fe725feec9577c619e890bef010669fecee099ca323
cases:
  ? ''
  : equation: aggregation
    W:
      name: mlp
      width: 6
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
      points: 32
      period: 3.141592653589793
      dims: null
      boundary: periodic
    seed: 0
    device: cpu
    out: base/noisy
    data:
      path: noisy.csv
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
