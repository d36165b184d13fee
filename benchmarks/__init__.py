"""Speed, memory and accuracy of torchcp beside its peers."""
