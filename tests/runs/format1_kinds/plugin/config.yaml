format: 1
id: 6f80811a91f14bf7ae4934e199ac62f8
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=colony.csv plugin=logistic.py:Logistic options.D=1
  grid.points=24 ensemble.starts=2 report.states=false report.pictures=false tensorboard=false
  workers=1
directory: .
data_sha256:
  ? ''
  : 5c33b8bf61044f84027ef65d4f16f6e93ccd686598ba8ae6ddcb7ea4d4cea521
cases:
  ? ''
  : W:
      name: mlp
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
    plugin: logistic.py:Logistic
    options:
      D: 1
    grid:
      points: 24
      period: 3.141592653589793
      dims: null
      boundary: periodic
    seed: 0
    device: cpu
    out: plugin
    data:
      path: colony.csv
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
