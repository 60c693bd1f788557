"""Gaussian priors, their choice by empirical Bayes, and the Laplace approximation of a posterior."""
