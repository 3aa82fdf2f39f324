import torch

# On several CPU ranks, transformers 5.3 has torch load its optimizer onto "cpu:0", which torch refuses under DDP too.
torch.serialization.register_package(99, lambda _: None, lambda storage, where: storage if where == "cpu:0" else None)
