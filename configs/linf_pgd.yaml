# White-box: projected gradient descent. A gradient counts as one query.
model:
  method:
    class_path: PGD
  threat:
    class_path: Linf
    init_args:
      epsilon: 0.05
  budget: 10000
  count: all
