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
      - lrbench/benchmark/tasks/jets/flows: {cache: false, persist: true}

  code:
    desc: The later stages depend on these digests of the code, which leave out its prose.
    cmd: python scripts/fingerprint.py data/quick/code
    deps: [lrbench, scripts/fingerprint.py]
    outs:
      - data/quick/code/datasets
      - data/quick/code/ensembles
      - data/quick/code/intervals
      - data/quick/code/report

  dataset:
    foreach: [gauss, gamma, circle, diagonal, jets]
    do:
      cmd: lrbench dataset ${item} --profile quick
      deps: [data/quick/code/datasets]
      params:
        - quick.tasks.${item}
        - quick.answers
        - quick.claims
        - quick.controls.tasks
        - quick.controls.draws
        - quick.experiment.tasks
        - quick.exponents.tasks
        - quick.learned
        - quick.scans.tasks
        - quick.sample-size
        - quick.smooth
        - quick.split
        - quick.trees
      outs: ["data/quick/${item}"]

  dataset-hard:
    cmd: lrbench dataset tilted-local signed --profile quick
    deps: [data/quick/code/datasets, data/jets]
    params: [quick.leaderboard]
    outs: [data/quick/tilted-local, data/quick/signed]

  # Starting a stage takes longer than most of these studies do, so several share one.
  losses:
    cmd: lrbench study losses answers controls trees leaderboard --profile quick --no-track
    deps:
      - data/quick/code/ensembles
      - data/quick/gauss
      - data/quick/gamma
      - data/quick/circle
      - data/quick/diagonal
      - data/quick/jets
      - data/quick/tilted-local
      - data/quick/signed
    params:
      [quick.protocol, quick.losses, quick.answers, quick.controls, quick.trees, quick.leaderboard]
    outs:
      - results/quick/losses: {persist: true}
      - results/quick/answers: {persist: true}
      - results/quick/controls: {persist: true}
      - results/quick/trees: {persist: true}
      - results/quick/leaderboard: {persist: true}

  exponents:
    cmd: >-
      lrbench study experiment exponents scans learned claims scale sample-size landscapes
      --profile quick --no-track
    deps: [data/quick/code/ensembles, data/quick/gauss, data/quick/circle, results/quick/losses]
    params:
      - quick.protocol
      - quick.experiment
      - quick.exponents
      - quick.scans
      - quick.learned
      - quick.claims
      - quick.scale
      - quick.sample-size
      - quick.landscapes
    outs:
      - results/quick/experiment: {persist: true}
      - results/quick/exponents: {persist: true}
      - results/quick/scans: {persist: true}
      - results/quick/learned: {persist: true}
      - results/quick/claims: {persist: true}
      - results/quick/scale: {persist: true}
      - results/quick/sample-size: {persist: true}
      - results/quick/landscapes

  causes:
    cmd: lrbench study smooth split sampling --profile quick --no-track
    deps: [data/quick/code/ensembles, data/quick/gauss, data/quick/circle, results/quick/losses]
    params: [quick.protocol, quick.smooth, quick.split, quick.sampling]
    outs:
      - results/quick/smooth: {persist: true}
      - results/quick/split
      - results/quick/sampling

  intervals:
    cmd: lrbench study intervals --profile quick --no-track
    deps: [data/quick/code/intervals]
    params: [quick.intervals]
    outs: [results/quick/intervals]

  report:
    cmd: lrbench report results/quick --metrics metrics
    deps:
      - data/quick/code/report
      - results/quick/answers
      - results/quick/claims
      - results/quick/controls
      - results/quick/experiment
      - results/quick/exponents
      - results/quick/intervals
      - results/quick/landscapes
      - results/quick/leaderboard
      - results/quick/learned
      - results/quick/losses
      - results/quick/sample-size
      - results/quick/sampling
      - results/quick/scale
      - results/quick/scans
      - results/quick/smooth
      - results/quick/split
      - results/quick/trees
    outs:
      - reports/quick
      - metrics/scan-p.csv: {cache: false}
      - metrics/scan-r.csv: {cache: false}
    metrics:
      - metrics/scores.json: {cache: false}

  track:
    desc: Logs what MLflow lacks, the committed paper results included, and versions the store.
    always_changed: true
    cmd:
      - lrbench track
      - mkdir -p mlruns && dvc add --quiet mlruns
    deps: [reports/quick]

plots:
  - metrics/scan-p.csv: {x: p, y: mae, template: scatter, title: The MAE against p on gauss}
  - metrics/scan-r.csv: {x: r, y: mae, template: scatter, title: The MAE against r on gauss}
