rounds: 50
evaluate_every: 5
network: {aps: 16}
schemes:
  - error-free
  - name: counted codewords
    payload: update
    normalise: false
    encoding: codewords.py:VectorQuantiser
    detector: codewords.py:count_codewords
groups:
  digits: {task: digits, learning_rate: 0.5}
