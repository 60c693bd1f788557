# @package _global_
# Figures 5 and S17, by the paper's method. The paper has 800 starts.
defaults: [fig5_joint, _self_, {override /W: paper}, {override /V: paper}, {override /optimizer: paper}]
ensemble: {starts: 100}
