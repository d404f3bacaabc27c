"""An adapter on distilgpt2 against a shift of its embeddings, by `minimax` and by a plain loop. Needs [models]."""

import torch
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import rfp_torch as rfp

from .report import ROOT, in_a_new_process, publish, timed

MODEL, RANK, RADIUS, CALLS = "distilbert/distilgpt2", 8, 0.5, 200


class Adapted(nn.Module):
    """A frozen layer, plus a trained term of low rank that starts at zero."""

    def __init__(self, layer):
        super().__init__()
        inputs, outputs = layer.weight.shape
        self.layer, self.down, self.up = layer, nn.Linear(inputs, RANK, False), nn.Linear(RANK, outputs, False)
        nn.init.zeros_(self.up.weight)

    def forward(self, hidden):
        return self.layer(hidden) + self.up(self.down(hidden))


def problem():
    """Return the model, and batches of this project's own manual to train on and to measure on."""
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_pretrained(MODEL).eval().requires_grad_(False)
    for block in model.transformer.h:
        block.attn.c_attn = Adapted(block.attn.c_attn)
    text = (ROOT / "docs" / "certificates.md").read_text(encoding="utf-8")
    tokens = AutoTokenizer.from_pretrained(MODEL)(text, return_tensors="pt").input_ids[0]
    batches = tokens[: len(tokens) // 32 * 32].view(-1, 1, 32)[torch.randperm(len(tokens) // 32)].unbind()
    return model, batches[16:], batches[:16]


def loss(model, shift, tokens):
    return model(inputs_embeds=model.transformer.wte(tokens) + shift, labels=tokens, use_cache=False).loss


def by_minimax(model, train, test):
    shifts = rfp.Ball(torch.zeros(768), RADIUS)
    return rfp.minimax(loss, model, shifts, batches=train, held_out=test, max_evaluations=CALLS, seed=0).x


def by_adam(model, train, _):
    shift = torch.zeros(768, requires_grad=True)
    trained = [weights for weights in model.parameters() if weights.requires_grad]
    optimiser = torch.optim.Adam([{"params": trained}, {"params": [shift], "maximize": True}], 3e-3)
    for step in range(CALLS):
        optimiser.zero_grad()
        loss(model, shift, train[step % len(train)]).backward()
        optimiser.step()
        shift.data *= min(1, RADIUS / float(shift.detach().norm()))
    return model


def measured(method):
    """Return the seconds of training, and the held-out loss under ten steps of projected gradient ascent."""
    model, train, test = problem()
    seconds, model = timed(method, model, train, test) if method else (0, model)
    shift = torch.zeros(768, requires_grad=True)
    for tokens in train[:10]:
        (slope,) = torch.autograd.grad(loss(model, shift, tokens), shift)
        shift.data += 0.3 * RADIUS * slope / slope.norm()
        shift.data *= min(1, RADIUS / float(shift.detach().norm()))
    with torch.no_grad():
        return seconds, sum(float(loss(model, shift, tokens)) for tokens in test) / len(test)


def rows():
    for name, method in {"untrained": None, "Adam at 3e-3": by_adam, "`minimax`": by_minimax}.items():
        _, (seconds, attacked), peak, _ = in_a_new_process(measured, method)
        yield [name, seconds, peak, f"{attacked:.2f}"]


def main():
    publish("adapter", ["Method", "Seconds", "Peak memory, MB", "Held-out loss under attack"], rows())
