// The functions that the Rust side provides.

/**
 * @typedef {object} Opaque A handle or an error of the contract's.
 * @typedef {Record<string, string>} UrlParts
 * @typedef {object} Native
 * @property {(target: Opaque, method: string, args: unknown[]) => Promise<any>} call
 * @property {() => Opaque} node
 * @property {(guest: Opaque | undefined, type: string, key: string) => Opaque} durable
 * @property {(value: object) => Uint8Array} encode
 * @property {(cbor: Uint8Array, handles: (Opaque | undefined)[]) => any} decode
 * @property {(object: object) => [string, unknown][]} privateFields
 * @property {(object: object) => boolean} hasPrivateMethods
 * @property {(object: object, name: string, value: unknown) => boolean} setPrivateField
 * @property {(number: number, milliseconds: number, callback: () => void) => void} setTimer
 * @property {(number: number) => void} clearTimer
 * @property {(descriptor: number, data: string | Uint8Array) => void} write
 * @property {(target: Opaque | undefined) => void} sendOutputTo
 * @property {(code: string, file: string, mayAwait: boolean) => any} evaluate
 * @property {(status: number) => never} exit
 * @property {() => number} random
 * @property {(length: number) => Uint8Array} randomBytes
 * @property {() => string[]} commandLine
 * @property {() => [string, string][]} environment
 * @property {() => Uint8Array} readStdin
 * @property {(path: string) => Uint8Array} readFile
 * @property {(path: string, data: Uint8Array, appends: boolean, isNew: boolean) => void} writeFile
 * @property {(path: string) => [string, boolean][]} listFolder
 * @property {(path: string, withParents: boolean) => void} makeFolder
 * @property {(path: string, withContents: boolean) => void} remove
 * @property {(from: string, to: string) => void} rename
 * @property {(path: string) => [boolean, number, number]} stat
 * @property {(text: string, base: string | undefined) => UrlParts | undefined} parseUrl
 * @property {(href: string, part: string, value: string) => UrlParts | undefined} changeUrl
 * @property {(query: string) => [string, string][]} parseQuery
 * @property {(pairs: [string, string][]) => string} writeQuery
 * @property {(text: string) => Uint8Array} encodeText
 * @property {(label: string) => string | undefined} encodingName
 * @property {(name: string, isStrict: boolean, keepsBom: boolean) => (piece: Uint8Array, isLast: boolean) => string} newDecoder
 */

/** @type {Native} */
export const native = Reflect.get(globalThis, "isolatchNative");
Reflect.deleteProperty(globalThis, "isolatchNative");

/** @type {new (message: string, name: string) => Error} */
export const DOMException = Reflect.get(globalThis, "DOMException");

/**
 * Any value as text that Rust can hold.
 * @param {unknown} value
 */
export const toText = (value) => String(value).toWellFormed();
