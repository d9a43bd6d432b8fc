# `dvc repro` runs the quick profile. The paper's is in paper/dvc.yaml.
# Study stages keep their results (persist), so a rerun trains only what has changed.

stages:
  simulate-jets:
    desc: An hour of one core. Run `dvc unfreeze simulate-jets` to repeat it.
    frozen: true
    cmd: lrbench simulate-jets
    params: [jets.simulation]
    outs:
      - data/jets: {cache: false}

  fit-jets:
    desc: The flows are committed, so this runs only if the jets or these parameters change.
    cmd: lrbench fit-jets
    deps: [data/jets]
    params: [jets.source, jets.flows]
    outs:
      - lrbench/tasks/jets/flows: {cache: false, persist: true}

  dataset:
    foreach: [gauss, gamma, beta, vertical, slant, circle, hyperbola, checker, diagonal]
    do:
      cmd: lrbench dataset ${item} --profile quick
      deps: [lrbench/tasks/analytic.py, lrbench/tasks/base.py, lrbench/tasks/datasets.py]
      params:
        - quick.tasks.${item}
        - quick.controls.tasks
        - quick.controls.draws
        - quick.claims
        - quick.exponents.tasks
        - quick.scans.tasks
        - quick.sample-size
        - quick.trees
      outs: ["data/quick/${item}"]

  dataset-jets:
    cmd: lrbench dataset jets --profile quick
    deps: [lrbench/tasks]
    params:
      - quick.tasks.jets
      - quick.controls.tasks
      - quick.controls.draws
      - quick.exponents.tasks
      - quick.scans.tasks
      - quick.sample-size
      - quick.trees
    outs: [data/quick/jets]

  dataset-hard:
    cmd: lrbench dataset tilted-local edges signed --profile quick
    deps: [lrbench/tasks, data/jets]
    params: [quick.leaderboard]
    outs: [data/quick/tilted-local, data/quick/edges, data/quick/signed]

  losses:
    cmd: lrbench study losses --profile quick
    deps:
      - lrbench
      - data/quick/gauss
      - data/quick/gamma
      - data/quick/beta
      - data/quick/vertical
      - data/quick/slant
      - data/quick/circle
      - data/quick/hyperbola
      - data/quick/checker
      - data/quick/jets
    params: [quick.protocol, quick.losses]
    outs:
      - results/quick/losses: {persist: true}

  controls:
    cmd: lrbench study controls --profile quick
    deps: [lrbench, data/quick/gauss, data/quick/gamma, data/quick/circle, data/quick/checker]
    params: [quick.protocol, quick.controls]
    outs:
      - results/quick/controls: {persist: true}

  gauss:
    foreach: [claims, scale, sample-size, scans]
    do:
      cmd: lrbench study ${item} --profile quick
      deps: [lrbench, data/quick/gauss]
      params: [quick.protocol, "quick.${item}"]
      outs:
        - results/quick/${item}: {persist: true}

  exponents:
    cmd: lrbench study exponents --profile quick
    deps: [lrbench, data/quick/gauss, data/quick/circle]
    params: [quick.protocol, quick.exponents]
    outs:
      - results/quick/exponents: {persist: true}

  trees:
    cmd: lrbench study trees --profile quick
    deps: [lrbench, data/quick/diagonal, data/quick/jets]
    params: [quick.protocol, quick.trees]
    outs:
      - results/quick/trees: {persist: true}

  leaderboard:
    cmd: lrbench study leaderboard --profile quick
    deps: [lrbench, data/quick/tilted-local, data/quick/edges, data/quick/signed]
    params: [quick.protocol, quick.leaderboard]
    outs:
      - results/quick/leaderboard: {persist: true}

  landscapes:
    cmd: lrbench study landscapes --profile quick
    deps: [lrbench]
    params: [quick.landscapes]
    outs: [results/quick/landscapes]

  report:
    cmd: lrbench report results/quick
    deps:
      - lrbench
      - results/quick/losses
      - results/quick/controls
      - results/quick/claims
      - results/quick/scale
      - results/quick/sample-size
      - results/quick/scans
      - results/quick/exponents
      - results/quick/trees
      - results/quick/leaderboard
      - results/quick/landscapes
    outs: [reports/quick]

  track:
    desc: Logs what MLflow lacks, the committed paper results included, and versions the store.
    always_changed: true
    cmd:
      - lrbench track
      - mkdir -p mlruns && dvc add --quiet mlruns
    deps: [reports/quick]
