format: 1
id: 3ccc7721e0184b82971877ac99ee400c
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=population.csv data.group=well grid.points=24
  data.kind=counts data.period=6.283185307179586 equation=population diffusion=constant
  diffusion.value=learn growth=mlp growth.width=3 ensemble.starts=2 report.states=false
  report.pictures=false tensorboard=false workers=1
typed:
- data.path=population.csv
- data.group=well
- grid.points=24
- data.kind=counts
- data.period=6.283185307179586
- equation=population
- diffusion=constant
- diffusion.value=learn
- growth=mlp
- growth.width=3
- ensemble.starts=2
- report.states=false
- report.pictures=false
- tensorboard=false
- workers=1
- out=base/population
sweep: false
launch: 3181f56864234c8886a99bc6836c89f0
directory: .
data_sha256:
  ? ''
  : 632a1897f370f5c70b79e1f595f1951cb07331604d91f7dda17bd60cdfdbcde9
cases:
  ? ''
  : equation: population
    W:
      name: zero
    V:
      name: zero
    diffusion:
      name: constant
      value: learn
    growth:
      name: mlp
      width: 3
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
    out: base/population
    data:
      path: population.csv
      period: 6.283185307179586
      kind: counts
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
