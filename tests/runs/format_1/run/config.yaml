seed_everything: 0
cosine: true
examples: true
model:
  victim:
    class_path: lightning_bandits.victims.Factory
    init_args:
      size: 16
      channels: null
      mean: null
      std: null
      crop_pct: 1.0
      interpolation: bilinear
      crop_mode: center
      outputs: auto
      factory: stored_victim.build
      kwargs: null
  method:
    class_path: lightning_bandits.Bandits
    init_args:
      priors:
      - class_path: lightning_bandits.Time
        init_args: {}
      - class_path: lightning_bandits.Tiles
        init_args:
          size: 6
          count: null
      update: exponentiated
      latent_lr: 100.0
      step_size: 0.01
      exploration: 1.0
      probe: 0.1
      check: lazy
      loss: cross_entropy
  threat:
    class_path: lightning_bandits.Linf
    init_args:
      epsilon: 0.05
  budget: 40
  count: probes
  pixels: float
  target: null
  tiles: null
data:
  root: images
  labels: labels.txt
  limit: 4
  offset: 0
  sample: null
  batch_size: null
  num_workers: null
  numbering: from0
  meta: null
  allow_low_accuracy: false
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: '32'
