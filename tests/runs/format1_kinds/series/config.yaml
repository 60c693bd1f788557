format: 1
id: 903c05f0b92e436dadcb94f48818e38f
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=series.csv W=zero grid.points=16 ensemble.starts=2
  report.states=false report.pictures=false tensorboard=false workers=1
directory: .
data_sha256:
  ? ''
  : 0eabb4290ccdc86c81290ef60d18c90b6c5a72fe867dd44512f13a68b7e99985
cases:
  ? ''
  : W:
      name: zero
      n: null
      d: null
      w: null
      cut: null
      a: null
      m: null
      path: null
      width: null
      depth: null
      activation: null
      nonnegative: null
      modes: null
      periodic: null
      monotone: null
      range: null
      radial: null
    V:
      name: zero
      n: null
      d: null
      w: null
      cut: null
      a: null
      m: null
      path: null
      width: null
      depth: null
      activation: null
      nonnegative: null
      modes: null
      periodic: null
      monotone: null
      range: null
      radial: null
    kappa: learn
    D: learn
    plugin: null
    options: {}
    grid:
      points: 16
      period: 3.141592653589793
      dims: null
      boundary: periodic
    seed: 0
    device: cpu
    out: series
    data:
      path: series.csv
      period: null
      kind: null
      x: null
      column: null
      group: null
      condition: null
      time: null
      sheet: null
      kappa: null
      sigma: null
      mass: null
      decimal: null
      heights: null
      use: null
      points: 128
      noise: 0.0
      seed: 0
    objective: auto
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
    resume: false
    report:
      states: false
      pictures: false
    tensorboard: false
    truth:
      W:
        name: zero
        n: null
        d: null
        w: null
        cut: null
        a: null
        m: null
        path: null
        width: null
        depth: null
        activation: null
        nonnegative: null
        modes: null
        periodic: null
        monotone: null
        range: null
        radial: null
      V:
        name: zero
        n: null
        d: null
        w: null
        cut: null
        a: null
        m: null
        path: null
        width: null
        depth: null
        activation: null
        nonnegative: null
        modes: null
        periodic: null
        monotone: null
        range: null
        radial: null
      kappa: null
    cases: {}
    variants: {}
