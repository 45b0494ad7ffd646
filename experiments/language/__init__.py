"""The study of a pruned language model. It downloads one, so it runs only when named."""
