# The paper's full protocol, which takes days of two cores: `dvc repro paper/dvc.yaml`.
# To spend a fixed time on it, breadth first, use `make paper HOURS=10`.

stages:
  dataset:
    foreach: [gauss, gamma, beta, vertical, slant, circle, hyperbola, checker, diagonal, jets]
    do:
      wdir: ..
      cmd: lrbench dataset ${item} --profile paper
      deps: [lrbench/benchmark/tasks]
      params: [paper]
      outs:
        - data/paper/${item}: {persist: true}

  study:
    foreach:
      [landscapes, losses, controls, claims, trees, scale, sample-size, exponents, scans, leaderboard, answers, learned,
       smooth, split, sampling]
    do:
      wdir: ..
      cmd: lrbench study ${item} --profile paper --yes
      deps: [data/paper]
      params: [paper.protocol, "paper.${item}"]
      outs:
        - results/paper/${item}: {cache: false, persist: true}

  report:
    wdir: ..
    cmd: lrbench report results/paper
    deps: [lrbench/benchmark/report, results/paper]
    outs:
      - reports/paper: {cache: false, persist: true}
