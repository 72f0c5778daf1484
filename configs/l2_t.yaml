# Bandits-T, with the paper's settings: the time prior alone.
model:
  method:
    class_path: Bandits
    init_args:
      priors:
        - class_path: lightning_bandits.Time
      update: ascent
      latent_lr: 0.1
      step_size: 0.5
      exploration: 0.01
      probe: 0.01
      loss: cross_entropy
  threat:
    class_path: L2
    init_args:
      epsilon: 5.0
  budget: 10000
  count: probes
