# Bandits-TD, with the paper's settings: the time prior and 6-pixel tiles.
model:
  method:
    class_path: Bandits
    init_args:
      priors:
        - class_path: lightning_bandits.Time
        - class_path: lightning_bandits.Tiles
          init_args:
            size: 6
      update: exponentiated
      latent_lr: 100.0
      step_size: 0.01
      exploration: 1.0
      probe: 0.1
      loss: cross_entropy
  threat:
    class_path: Linf
    init_args:
      epsilon: 0.05
  budget: 10000
  count: probes
