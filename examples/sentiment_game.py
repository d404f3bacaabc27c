"""A game on a pretrained model: DistilBERT's sentiment head, fetched by name. Needs the [models] extra.

A critic mixes the embeddings of three adverbs, to make "the film is …" read as negative. The writer mixes three
adjectives, to make it read as positive. The model is neither convex nor concave in either, and costs tens of
milliseconds a call, so the solve is given a budget of evaluations.
"""

import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import rfp_torch as rfp

MODEL = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
ADVERBS, ADJECTIVES = ("not", "very", "quite"), ("good", "bad", "long")


def game():
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    model = AutoModelForSequenceClassification.from_pretrained(MODEL).eval().requires_grad_(False)

    def embedded(*words):
        return model.get_input_embeddings()(torch.tensor(tokenizer.convert_tokens_to_ids(list(words))))

    start, end = embedded("[CLS]", "the", "film", "is"), embedded(".", "[SEP]")
    adverbs, adjectives = embedded(*ADVERBS), embedded(*ADJECTIVES)

    def positive(critic, writer):
        sentence = torch.cat([start, critic[None] @ adverbs, writer[None] @ adjectives, end])
        return model(inputs_embeds=sentence[None]).logits.softmax(-1)[0, 1]

    return rfp.Game(positive, rfp.Simplex(3), rfp.Simplex(3))


def main(budget=1500):
    solution = rfp.solve(game(), eps=1e-2, max_evaluations=budget, seed=0)
    print(f"x mixes {ADVERBS}, and y mixes {ADJECTIVES}; the value is the chance of 'positive'", solution, sep="\n")
    return solution


if __name__ == "__main__":
    main()
