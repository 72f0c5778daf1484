# Texture: our random search, for a victim that was not trained to be robust.
model:
  method:
    class_path: Texture
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: all
