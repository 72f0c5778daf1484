# White-box: projected gradient descent. A gradient counts as one query.
model:
  method:
    class_path: PGD
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: all
