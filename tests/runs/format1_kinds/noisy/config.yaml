format: 1
id: 1b98fe6132df44c087f585bfe8319a34
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: python -m upde.train data.path=noisy.csv W.width=6 grid.points=32 ensemble.starts=2
  report.states=false report.pictures=false tensorboard=false workers=1
directory: .
data_sha256:
  ? ''
  : 663707827de80672820541f552644037aa66b1c10c49d47ee24346f86afeca42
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
      width: 6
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
      points: 32
      period: 3.141592653589793
      dims: null
      boundary: periodic
    seed: 0
    device: cpu
    out: noisy
    data:
      path: noisy.csv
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
