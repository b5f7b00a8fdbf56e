# vrhalpern train gan --config configs/gan.yaml
# These are the defaults. Any of them can also be set on the command line, as in --optimizer.lr 1e-3.
format: 3
seed: 0

data: digits            # ring, mnist, fashion-mnist, cifar10, a folder of images or IDX files, an array or a table
image_size: null        # crop and resize to this square; null keeps the size (32 for a folder of images)

model: mlp              # or dcgan
hidden: 128
latent: null            # 32, or the size of a sample if that is smaller
loss: null              # non-saturating, or for a dcgan relativistic; also hinge, wgan-gp
gradient_penalty: 10    # for wgan-gp
spectral_norm: false    # on the critic
r1_r2: null             # the weight of the R1 + R2 penalty: 0; for a table 0.2; for a dcgan 0.5 and more
augment: null           # the share of images that the critic sees changed: 0, or for a dcgan on few images 0.3
conditional: false

kinds: null             # of a table's columns, where the inferred ones are wrong: zip=category,age=number
rules: null             # that a table's rows must keep, beside those that are found: total = fare + tip
no_rules: null          # the columns for which none are sought, or all
holdout: null           # the share of a table's rows that is only for the scores: a tenth

evaluations: null       # the budget, in gradient evaluations of single samples: 4e5, or for a table by its rows
batch_size: null        # 64, or for a table 256
critic_lr_ratio: null   # 0.4, or for a table 0.8; --help gives those of the other optimizers

optimizer:
  name: vrhalpern-soap  # or vrhalpern-adam, adam, alternating-adam, extra-adam, optimistic-adam
  lr: null              # 3e-3; for a table or other optimizers 2e-3
