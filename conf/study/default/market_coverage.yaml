# @package _global_
# Few paths make the asymptotic bounds' task harder. A rare outcome gets the fewest that are allowed.
study:
  replications: 17
  paths: 1024
  calibration_paths: 128
  cases:
    - us-trained
    - us-untrained
    - us-sixty
    - log-myopic
    - crisis-trained
    - crisis-sixty
    - crisis-full
    - table-trained
    - table-sixty
    - crash-trained
    - crash-myopic
    - crash-full
