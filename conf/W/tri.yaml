# min(|x| − w, 0). Parameter: w = 0.6.
name: tri
