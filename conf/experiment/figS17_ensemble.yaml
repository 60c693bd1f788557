# @package _global_
# Figures 5 and S17: the joint fit with the paper's 800 starts.
defaults: [fig5_joint, _self_]
ensemble: {starts: 800}
