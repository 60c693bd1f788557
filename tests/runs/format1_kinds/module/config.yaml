format: 1
id: a0455b99c220472fb5ff68c5f1b751be
versions:
  upde: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
command: upde.save
