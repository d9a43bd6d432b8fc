columns: [x]
measure: [mu]
parameters:
  mu: {nominal: 1}
  shift: {nominal: 0, error: 0.1}
samples:
  signal: {file: signal.csv, count: 60, times: mu}
  background:
    file: background.csv
    count: 200
    vary:
      shift: {-0.1: down.csv, 0.1: up.csv}
