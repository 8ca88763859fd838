;; `run` gives a hash of all that it can observe, and then makes the changes that its bits ask for.
(component
  (import "wasi:io/streams@0.2.0" (instance $streams (export "output-stream" (type (sub resource)))))
  (alias export $streams "output-stream" (type $stream))
  (import "wasi:cli/stdout@0.2.0" (instance $stdout
    (export "output-stream" (type $its (eq $stream)))
    (export "get-stdout" (func (result (own $its))))))
  (import "wasi:random/random@0.2.0" (instance $random
    (export "get-random-bytes" (func (param "len" u64) (result (list u8))))))

  ;; It has a memory, a global and a table of handles of its own, and `step` changes all three.
  (component $Inner
    (type $token (resource (rep i32)))
    (core func $new (canon resource.new $token))
    (core module $Code
      (import "" "new" (func $new (param i32) (result i32)))
      (memory 1)
      (global $steps (mut i32) (i32.const 5))
      (func (export "step") (result i32)
        (global.set $steps (i32.add (global.get $steps) (i32.const 0x100)))
        (i32.store (i32.const 64) (i32.add (i32.load (i32.const 64)) (i32.const 0x10000)))
        (i32.add (call $new (i32.const 1)) (i32.add (global.get $steps) (i32.load (i32.const 64))))))
    (core instance $code (instantiate $Code (with "" (instance (export "new" (func $new))))))
    (func (export "step") (result u32) (canon lift (core func $code "step"))))
  (instance $inner (instantiate $Inner))
  (component $Caller
    (import "step" (func $step (result u32)))
    (core func $step (canon lower (func $step)))
    (core module $Code (import "" "step" (func $step (result i32))) (func (export "step") (result i32) call $step))
    (core instance $code (instantiate $Code (with "" (instance (export "step" (func $step))))))
    (func (export "step") (result u32) (canon lift (core func $code "step"))))
  (instance $caller (instantiate $Caller (with "step" (func $inner "step"))))
  (export "step" (func $caller "step"))

  ;; Only another module writes to what this one defines.
  (core module $Shared
    (memory (export "memory") 2)
    (global (export "shared") (mut i32) (i32.const 11))
    (data (i32.const 0x1000) "first")
    (data (i32.const 0x9000) "last")
    (func (export "realloc") (param i32 i32 i32 i32) (result i32) (i32.const 0x10000)))
  (core instance $shared (instantiate $Shared))
  (alias core export $shared "memory" (core memory $memory))
  (alias core export $shared "realloc" (core func $realloc))

  (type $own (resource (rep i32)))
  (core func $new (canon resource.new $own))
  (core func $drop (canon resource.drop $own))
  (core func $close (canon resource.drop $stream))
  (core func $stdout (canon lower (func $stdout "get-stdout")))
  (core func $random
    (canon lower (func $random "get-random-bytes") (memory $memory) (realloc $realloc)))

  (core module $Main
    (import "shared" "memory" (memory $first 2))
    (import "shared" "shared" (global $shared (mut i32)))
    (import "" "new" (func $new (param i32) (result i32)))
    (import "" "drop" (func $drop (param i32)))
    (import "" "close" (func $close (param i32)))
    (import "" "stdout" (func $stdout (result i32)))
    (import "" "random" (func $random (param i64 i32)))
    (memory $sparse 48)
    (memory $wide i64 0)
    (data (memory $sparse) (i32.const 0x20000) "sparse")
    (data $passive "passive")
    (table $table 2 funcref)
    (elem (table $table) (i32.const 0) func $one $one)
    (elem $spare func $two)
    (tag $thrown)
    (global $hash (mut i64) (i64.const 3))
    (global $single (mut f32) (f32.const 1))
    (global $double (mut f64) (f64.const 2))
    (global $vector (mut v128) (v128.const i64x2 4 5))
    (global $reference (mut funcref) (ref.null func))
    (func $one (result i32) (i32.const 1))
    (func $two (result i32) (i32.const 2))

    (func $start
      (i32.store $first (i32.const 0x3000) (i32.const 77))
      (drop (memory.grow $first (i32.const 1)))
      (table.set $table (i32.const 1) (ref.func $two))
      (global.set $double (f64.const 6)))
    (start $start)

    (func $add (param i64)
      (global.set $hash (i64.mul (i64.xor (global.get $hash) (local.get 0)) (i64.const 0x100000001b3))))
    (func $add32 (param i32) (call $add (i64.extend_i32_u (local.get 0))))

    (func $observe (local $at i32) (local $a i32) (local $b i32) (local $c i32)
      (call $add32 (memory.grow $first (i32.const 2)))
      (call $add32 (memory.grow $sparse (i32.const 2)))
      (call $add (memory.grow $wide (i64.const 2)))
      (loop $words
        (call $add (i64.load $first (local.get $at)))
        (call $add (i64.load $sparse (local.get $at)))
        (call $add (i64.load $sparse (i32.add (local.get $at) (i32.const 0x2d0000))))
        (call $add (i64.load $wide (i64.extend_i32_u (i32.and (local.get $at) (i32.const 0x1ffff)))))
        (br_if $words (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 8))) (i32.const 0x50000))))
      (call $add32 (global.get $shared))
      (call $add32 (i32.reinterpret_f32 (global.get $single)))
      (call $add (i64.reinterpret_f64 (global.get $double)))
      (call $add (i64x2.extract_lane 1 (global.get $vector)))
      (call $add32 (ref.is_null (global.get $reference)))
      (call $add32 (table.size $table))
      (call $add32 (call_indirect $table (result i32) (i32.const 0)))
      (call $add32 (call_indirect $table (result i32) (i32.const 1)))
      (memory.init $first $passive (i32.const 0) (i32.const 0) (i32.const 7))
      (call $add32 (local.tee $a (call $new (i32.const 0))))
      (call $add32 (local.tee $b (call $stdout)))
      (call $add32 (local.tee $c (call $new (i32.const 0))))
      ;; In this order, they leave their numbers to be used in another.
      (call $drop (local.get $a))
      (call $close (local.get $b))
      (call $drop (local.get $c)))

    (func $hold (export "hold") (param $count i32)
      (loop $more
        (drop (call $new (local.get $count)))
        (br_if $more (local.tee $count (i32.sub (local.get $count) (i32.const 1))))))

    (func (export "run") (param $bits i32) (param $bytes i32) (param $length i32) (result i64)
      (call $observe)
      (if (i32.and (local.get $bits) (i32.const 0x1)) (then
        (memory.fill $first (i32.const 0) (local.get $bits) (i32.const 0x50000))
        (memory.fill $wide (i64.const 0) (i32.const 9) (i64.const 0x20000))))
      (if (i32.and (local.get $bits) (i32.const 0x2)) (then
        (local.set $bytes (i32.const 0))
        (loop $pages
          (i32.store $sparse (local.get $bytes) (i32.const -1))
          (br_if $pages (i32.lt_u
            (local.tee $bytes (i32.add (local.get $bytes) (i32.const 0x2000))) (i32.const 0x320000))))))
      (if (i32.and (local.get $bits) (i32.const 0x4)) (then
        (memory.fill $first (i32.const 0x1000) (i32.const 0) (i32.const 0x9000))))
      (if (i32.and (local.get $bits) (i32.const 0x8)) (then
        (global.set $shared (i32.const 12))
        (global.set $single (f32.const 8))
        (global.set $double (f64.const 9))
        (global.set $vector (v128.const i64x2 -1 -1))))
      (if (i32.and (local.get $bits) (i32.const 0x10)) (then
        (call $random (i64.const 9000) (i32.const 0x7000))))
      (if (i32.and (local.get $bits) (i32.const 0x20)) (then
        (call $hold (i32.const 9))
        (drop (call $stdout))
        (drop (call $stdout))))
      (if (i32.and (local.get $bits) (i32.const 0x40)) (then
        (drop (memory.grow $first (i32.const 100)))))
      (if (i32.and (local.get $bits) (i32.const 0x100)) (then
        (table.set $table (i32.const 0) (ref.func $two))))
      (if (i32.and (local.get $bits) (i32.const 0x200)) (then
        (drop (table.grow $table (ref.null func) (i32.const 1)))))
      (if (i32.and (local.get $bits) (i32.const 0x400)) (then
        (table.fill $table (i32.const 0) (ref.func $one) (i32.const 2))))
      (if (i32.and (local.get $bits) (i32.const 0x800)) (then
        (table.copy $table $table (i32.const 0) (i32.const 1) (i32.const 1))))
      (if (i32.and (local.get $bits) (i32.const 0x1000)) (then
        (table.init $table $spare (i32.const 0) (i32.const 0) (i32.const 1))))
      (if (i32.and (local.get $bits) (i32.const 0x2000)) (then (global.set $reference (ref.func $one))))
      (if (i32.and (local.get $bits) (i32.const 0x4000)) (then (data.drop $passive)))
      (if (i32.and (local.get $bits) (i32.const 0x8000)) (then (elem.drop $spare)))
      (if (i32.and (local.get $bits) (i32.const 0x10000)) (then
        (block $caught (try_table (catch $thrown $caught) (throw $thrown)))))
      (if (i32.and (local.get $bits) (i32.const 0x20000)) (then unreachable))
      (global.get $hash))

    ;; Three ways to reach past the end that the first memory has at the start.
    (func (export "load") (result i32) (i32.load $first (i32.const 0x30000)))
    (func (export "copy") (memory.copy $first $first (i32.const 0) (i32.const 0x30000) (i32.const 0x8000)))
    (func (export "send") (result i32)
      (i64.store $first (i32.const 0) (i64.const 0x800000030000))
      (i32.const 0)))
  (core instance $main (instantiate $Main
    (with "shared" (instance $shared))
    (with "" (instance
      (export "new" (func $new)) (export "drop" (func $drop)) (export "close" (func $close))
      (export "stdout" (func $stdout)) (export "random" (func $random))))))

  (func (export "run") (param "bits" u32) (param "bytes" (list u8)) (result u64)
    (canon lift (core func $main "run") (memory $memory) (realloc $realloc)))
  (func (export "hold") (param "count" u32) (canon lift (core func $main "hold")))
  (func (export "load") (result u32) (canon lift (core func $main "load")))
  (func (export "copy") (canon lift (core func $main "copy")))
  (func (export "send") (result (list u8)) (canon lift (core func $main "send") (memory $memory))))
