# `make -C tests/native -j2` runs the kernels under the sanitizers; `make arm` compiles them for ARM.
ROOT := ../..
OUT := $(ROOT)/build/native
KERNELS := $(filter-out %/threads.cpp,$(shell find $(ROOT)/csrc/cpu -name '*.cpp'))
HEADERS := $(shell find $(ROOT)/csrc . -name '*.h')
FLAGS := -std=c++20 -ffp-contract=off -Wall -Wextra -Werror -I$(ROOT)/csrc
ARM_CXX ?= aarch64-linux-gnu-g++

SANITIZE_address := address,undefined,float-cast-overflow
SANITIZE_thread := thread

.PHONY: all address thread arm
all: address thread

address thread: %: $(OUT)/%
	setarch -R $<

$(OUT)/address $(OUT)/thread: $(OUT)/%: sanitize.cpp $(KERNELS) $(HEADERS)
	mkdir -p $(OUT)
	$(CXX) $(FLAGS) -O1 -g1 -fsanitize=$(SANITIZE_$*) -fno-sanitize-recover=all $< $(KERNELS) -o $@

arm:
	mkdir -p $(OUT)
	$(ARM_CXX) $(FLAGS) sanitize.cpp $(KERNELS) -o $(OUT)/arm
