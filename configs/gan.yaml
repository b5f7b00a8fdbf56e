# vrhalpern train gan --config configs/gan.yaml
# These are the defaults. Any of them can also be set on the command line, as in --optimizer.lr 1e-3.
seed: 0

data: digits            # ring, mnist, fashion-mnist, cifar10, a folder or zip of images, an array or a table
image_size: null        # crop and resize to this square; null keeps the shape (a side of 32 for a folder)

model: null             # dcgan for images of 16 x 16 or more, and else mlp
hidden: 128
latent: null            # 32, or for a dcgan 64, but no more than the size of a sample
loss: null              # non-saturating; also relativistic, hinge, wgan-gp
gradient_penalty: 10    # for wgan-gp
spectral_norm: false    # on the critic
r1_r2: null             # the weight of the R1 + R2 penalty: 0; for a table 0.2; for a dcgan 0.05
augment: null           # the share of images that the critic sees changed: 0, or for a dcgan on few images 0.3
flip: false             # mirror half the real images
whiten: null            # how much a dcgan whitens its images: 0.4
batch_norm: null        # a dcgan with BatchNorm and a tanh, in place of whitening: on for drawings
conditional: false

kinds: null             # of a table's columns, where the inferred ones are wrong: zip=category,age=number
rules: null             # that a table's rows must keep, beside those that are found: total = fare + tip
no_rules: null          # the columns for which none are sought, or all
person: null            # the column that shows which rows are one person's, or none: inferred
protect: null           # keep a table's personal, rare and extreme values out of the samples: true
unprotected: null       # the columns for which that is off
holdout: null           # the share of a table's rows that is only for the scores: a tenth

minutes: null           # size the run to this time, in place of evaluations
evaluations: null       # the budget, in gradients of single samples: 4e5; for a dcgan 2e5; for a table by its rows
batch_size: null        # 64; for a dcgan 32; for a table 256
critic_lr_ratio: null   # 0.4; --help gives those of the other optimizers
precision: auto         # or float32, bfloat16

optimizer:
  name: vrhalpern-soap  # or vrhalpern-adam, adam, alternating-adam, extra-adam, optimistic-adam
  lr: null              # 3e-3; for other optimizers 2e-3
