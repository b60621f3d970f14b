"""RDMs as tensors, in other libraries' index orders, and what is computed from them."""
