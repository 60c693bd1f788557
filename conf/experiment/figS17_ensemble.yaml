# @package _global_
# Figures 5 and S17, by the paper's method. The paper has 800 starts.
defaults: [fig5_joint, paper/joint, _self_]
ensemble: {starts: 100}
