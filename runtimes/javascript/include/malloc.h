/* The one header that QuickJS needs on WASI, and that rquickjs-sys does not bring. */
#include <stddef.h>

size_t malloc_usable_size(void *allocation);
