/* The delay tail of one receiver under constant injection, from the queue's Markov chain. */
#ifndef MWNC_EXACT_H
#define MWNC_EXACT_H

#include <stdbool.h>
#include <stddef.h>

typedef struct {
    size_t packets, period; /* λ = packets / period */
    double gamma;
    size_t states;  /* queue lengths; a longer queue counts as the longest */
    size_t warm_up; /* periods after which the queue is taken to be in its steady state */
} Chain;

/* Sets late[k] to P(delay > k) for k < count. False if memory ran out. */
bool exact_tail(const Chain *chain, double *late, size_t count);

#endif
