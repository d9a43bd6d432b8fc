# The settings of the DVC pipeline and of `lrbench study`. docs/studies.md explains each key.

jets:
  source: simulated # or zenodo, the paper's samples
  simulation: {jets: 120000, seed: 0}
  flows: {architecture: spline, steps_per_column: 500, candidates: 8, seed: 0}

# A small but real version of every study: minutes on two cores.
quick:
  protocol: {dropout: 0.1, learning_rate: 0.001} # the paper's; any of `Protocol` can be added
  tasks:
    gauss: {samples: 3000, seed: 0}
    gamma: {samples: 3000, seed: 0}
    circle: {samples: 3000, seed: 0}
    jets: {samples: 3000, seed: 0}
    diagonal: {seed: 0}
  losses:
    tasks: [gauss, gamma, circle, jets]
    models: 2
  experiment: {tasks: [gauss, circle], p: 1.25, r: 0.1, models: 2} # for `dvc exp run -S`
  controls:
    tasks: [gauss, circle]
    draws: 2
    methods: {auto: 1, oracle: 1, bdt: 1, bce-sigmoid: 2, "rsqr:r=0.1": 2}
  claims:
    - {tasks: [gauss], draws: 3, methods: {p*: 1, r*: 1, mse-sigmoid: 1, sqr-exp: 1}}
  smooth:
    - {tasks: [gauss, circle], draws: 2, methods: {smooth: 1, "rsqr:r=0.1": 1, "smooth:silu=0": 1}}
  split: {tasks: [gauss], draws: 2}
  sampling: {tasks: [gauss, circle], samples: 3000, repeats: 5}
  scale:
    tasks: [gauss]
    values: [0.1, 1]
    models: 2
  trees:
    tasks: ["diagonal:d=1", "diagonal:d=8"]
    sizes: {300: 2, 3000: 2}
  sample-size:
    tasks: [gauss]
    sizes: {300: 2, 3000: 2}
  exponents:
    tasks: [gauss]
    trials: 4
    trial_models: 2
    models: 2
  scans:
    tasks: [gauss]
    stride: 30
    trial_models: 2
    models: 2
  leaderboard:
    tasks: [tilted-local, signed]
    sizes: [1000]
    draws: 2
    methods: [auto, lightgbm, hep-ml, ulsif, mlp, bdt, bce-sigmoid]
  answers: {tasks: [gauss, jets], draws: 1}
  learned: {tasks: [gauss], samples: 1000, draws: 2, trials: 3, trial_models: 1}
  intervals: {repeats: 2}
  landscapes: {exponents: [0.1, 0.25, 0.5, 1], step: 0.025}

# The paper's full protocol: days on two cores. It is filled in breadth first, pass by pass.
paper:
  protocol: {}
  # Pass 20 ends the floor: 20 models a cell or winner, 100 on gauss and jets, and the gauss scans.
  passes: [1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 50, 100]
  tasks:
    gauss: {samples: 1000000, seed: 0}
    gamma: {samples: 1000000, seed: 0}
    beta: {samples: 1000000, seed: 0}
    vertical: {samples: 1000000, seed: 0}
    slant: {samples: 1000000, seed: 0}
    circle: {samples: 1000000, seed: 0}
    hyperbola: {samples: 1000000, seed: 0}
    checker: {samples: 1000000, seed: 0}
    jets: {samples: 1000000, seed: 0}
    diagonal: {seed: 0}
  losses:
    tasks: &nine [gauss, gamma, beta, vertical, slant, circle, hyperbola, checker, jets]
    models: 100
    pace: {gauss: 5, jets: 5}
    extra_methods: [smooth]
  controls:
    tasks: *nine
    draws: 5
    methods:
      auto: 1
      oracle: 1
      smooth: 1
      bdt: 2
      bce-sigmoid: 2
      sqr-exp: 2 # r = 1, to judge the paper's advice across draws
      "rsqr:r=0.1": 2
      "bce-sigmoid:scale=0.1": 2
  claims: # ten draws for the claims that five leave open
    - tasks: *nine
      draws: 5
      methods: {mlc-relu: 1, mlc-square: 1, sqr-relu: 1, sqr-square: 1}
    - tasks: *nine
      draws: 10
      methods:
        {bce-sigmoid: 1, bce-probit: 1, bce-arctan: 1, mse-sigmoid: 1, mse-probit: 1, mse-arctan: 1,
         mlc-exp: 1, sqr-exp: 1}
    - tasks: [gamma]
      draws: 10
      methods: {mlc-relu: 1, mlc-square: 1}
    - tasks: [gauss, vertical, slant, circle, hyperbola, checker, jets]
      draws: 10
      methods: {p*: 1, r*: 1} # the paper's optima on each task
    - tasks: &dimensions
        - "diagonal:d=1"
        - "diagonal:d=2"
        - "diagonal:d=4"
        - "diagonal:d=8"
        - "diagonal:d=16"
        - "diagonal:d=32"
        - "jets:d=1"
        - "jets:d=2"
        - "jets:d=4"
      draws: 5
      methods: {bce-sigmoid: 1, bdt: 1}
  smooth:
    - tasks: *nine
      sizes: [100, 1000, 10000, 100000, 1000000]
      draws: 5
      methods: {smooth: 1, "rsqr:r=0.1": 1}
    - tasks: *nine
      draws: 5
      methods:
        "rsqr:r=0.1,dropout=0": 1
        "smooth:loss=mse-sigmoid": 1
        "smooth:loss=mlc-exp": 1
        "smooth:loss=sqr-exp": 1
    - tasks: *nine # each ingredient left out
      draws: 2
      methods:
        "smooth:dropout=0.1": 1
        "smooth:silu=0": 1
        "smooth:batch=115": 1 # the paper's tenth of a million rows
        "smooth:falling=0": 1
        "smooth:averaging=0": 1
        "smooth:balance=0": 1
        "smooth:round=2": 1
  split: {tasks: *nine, sizes: [10000, 100000, 1000000], draws: 5}
  sampling: {tasks: *nine, samples: 100000, repeats: 100}
  scale:
    tasks: [gauss, circle]
    values: [0.018, 0.1, 0.3, 1]
    models: 20
    from_pass: 50
  trees:
    tasks: *dimensions
    sizes: &sizes {100: 100, 1000: 100, 10000: 100, 100000: 100, 1000000: 100, 10000000: 100}
    from_pass: 50
  sample-size:
    tasks: [gauss]
    sizes: *sizes
    from_pass: 50
  exponents: # the winners' scores come from other data
    - tasks: [gauss, jets]
      trials: 12
      trial_models: 3
      prune: false
      models: 100
      from_pass: 2
      pace: 5
    - tasks: [gamma, beta, vertical, slant, circle, hyperbola, checker]
      trials: 12
      trial_models: 1
      models: 100
      from_pass: 2
  scans:
    - {tasks: [gauss], stride: 4, trial_models: 3, models: 100, from_pass: 6}
    - {tasks: *nine, trial_models: 20, models: 100, from_pass: 100}
  leaderboard:
    tasks: [hard]
    sizes: [1000, 10000, 100000]
    draws: 3
    methods: [auto, lightgbm, catboost, hep-ml, ulsif, spline-logistic, mlp, tabm, bdt, bce-sigmoid,
              smooth]
    skip: {catboost: [far], tabm: [far]} # where the samples hardly overlap, they take hours to stop
    from_pass: 100
  answers: {tasks: [gauss, jets], samples: 100000, draws: 10, from_pass: 100}
  learned:
    {tasks: [gauss, gamma, circle, jets], samples: 100000, draws: 8, trials: 12, trial_models: 2, from_pass: 100}
  landscapes: {exponents: [0.1, 0.25, 0.5, 1], step: 0.005}
