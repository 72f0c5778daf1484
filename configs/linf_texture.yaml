# Texture: our random search, for a victim that was not trained to be robust.
model:
  method:
    class_path: Texture
  threat:
    class_path: Linf
    init_args:
      epsilon: 0.05
  budget: 10000
  count: all
