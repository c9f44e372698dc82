// Writes a zip in the browser, so that a folder or several files can be sent as one upload.
// The records are those of PKWARE's APPNOTE, without ZIP64: a server's limits lie far below it.

const [FILE_MARK, LISTING_MARK, END_MARK] = [0x04034b50, 0x02014b50, 0x06054b50];
const [VERSION, UTF8_NAMES, DEFLATED, FIRST_DAY] = [20, 0x800, 8, 0x21];
const [END_BYTES, MOST_COMMENT_BYTES] = [22, 0xffff];

const CRC_TABLE = Uint32Array.from({ length: 256 }, (_, value) => {
  for (let bit = 0; bit < 8; bit++) value = value & 1 ? 0xedb88320 ^ (value >>> 1) : value >>> 1;
  return value;
});

/** Makes a zip of `entries`, which are [path, file]. It also has the files of the zip `base`. */
export async function zipOf(entries, base = null) {
  const start = base ? await partsOf(base) : { files: new Blob(), listing: new Blob(), count: 0 };
  const [files, listing] = [[start.files], [start.listing]];
  let offset = start.files.size;
  for (const [path, file] of entries) {
    const name = new TextEncoder().encode(path);
    const bytes = new Uint8Array(await file.arrayBuffer());
    const packed = await deflated(bytes);
    const facts = [
      halves(VERSION, UTF8_NAMES, DEFLATED, 0, FIRST_DAY),
      words(crc32(bytes), packed.size, bytes.length),
      halves(name.length, 0),
    ];
    const entry = new Blob([words(FILE_MARK), ...facts, name, packed]);
    files.push(entry);
    listing.push(words(LISTING_MARK), halves(VERSION), ...facts);
    listing.push(halves(0, 0, 0), words(0, offset), name);
    offset += entry.size;
  }
  const [directory, count] = [new Blob(listing), start.count + entries.length];
  const end = [words(END_MARK), halves(0, 0, count, count), words(directory.size, offset)];
  return new Blob([...files, directory, ...end, halves(0)]);
}

/** Splits a zip into its files and its listing, without unpacking it. */
async function partsOf(zip) {
  const tail = new DataView(await zip.slice(-END_BYTES - MOST_COMMENT_BYTES).arrayBuffer());
  const [half, word] = [(at) => tail.getUint16(at, true), (at) => tail.getUint32(at, true)];
  let end = tail.byteLength - END_BYTES;
  while (end >= 0 && word(end) !== END_MARK) end--;
  if (end < 0 || word(end + 16) + word(end + 12) > zip.size)
    throw new Error("no file can be added to this zip: unpack it, and choose its folder");
  const [count, size, offset] = [half(end + 10), word(end + 12), word(end + 16)];
  return { files: zip.slice(0, offset), listing: zip.slice(offset, offset + size), count };
}

function deflated(bytes) {
  const stream = new Blob([bytes]).stream().pipeThrough(new CompressionStream("deflate-raw"));
  return new Response(stream).blob();
}

function crc32(bytes) {
  let crc = -1;
  for (let i = 0; i < bytes.length; i++) crc = CRC_TABLE[(crc ^ bytes[i]) & 255] ^ (crc >>> 8);
  return ~crc;
}

// A zip is little-endian, and so is every processor that a browser runs on.
const halves = (...values) => Uint16Array.from(values);
const words = (...values) => Uint32Array.from(values);
