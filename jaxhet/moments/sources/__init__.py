"""What moments are taken of, each as a finite Markov process."""
