# vrhalpern reproduce --config configs/paper.yaml: Figure 1 at the paper's length, as with --full.
seed: 0
form: classic           # the game of the figure; signed is the one in the text
sampling: uniform       # or importance
game_epochs: 5000
program_epochs: 1e6
restarts: false         # true adds Algorithm 1 with restart="adaptive"
