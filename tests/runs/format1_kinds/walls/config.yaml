format: 1
id: 70d33170196c4467be06ea3955b7c269
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=walls.csv grid.boundary=walls W=zero V.name=mlp
  V.width=4 grid.points=24 ensemble.starts=2 report.states=false report.pictures=false
  tensorboard=false workers=1
directory: .
data_sha256:
  ? ''
  : 2df26f643c17b844886006b97dd0054b253fce86e87150fb2ed136aec9994679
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
      name: mlp
      n: null
      d: null
      w: null
      cut: null
      a: null
      m: null
      path: null
      width: 4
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
      points: 24
      period: 3.141592653589793
      dims: null
      boundary: walls
    seed: 0
    device: cpu
    out: walls
    data:
      path: walls.csv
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
