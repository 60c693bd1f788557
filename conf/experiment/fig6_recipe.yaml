# @package _global_
# Figures 6, S20 and S21, by the paper's method. The paper has 400 starts for each pair.
defaults: [fig6_branches, paper/joint, _self_]
ensemble: {starts: 32}
