"""The routes: each is a surrogate, with the engines that it hands out."""
